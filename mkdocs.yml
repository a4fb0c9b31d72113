site_name: jaxepi
site_description: Thresholds, equilibria and trajectories of age-structured and delay epidemic models
strict: true
use_directory_urls: false  # so that site/index.html opens from the disk
exclude_docs: make/
hooks: [docs/make/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            extensions: [docs/make/hooks.py:FencedExamples]

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Gallery: gallery.md
      - Choosing a tool: choosing.md
      - Terms: terms.md
  - How to:
      - Write a model: own-models.md
      - Add groups: groups.md
      - Work with calendars: calendars.md
      - Optimise, fit and rank: decisions.md
      - Test stability: stability.md
      - Draw and report: plots.md
      - Work from Python: python.md
      - Run large sweeps: scale.md
  - Reference:
      - Sweep files: sweeps.md
      - Built-in models: models.md
      - Input files: input.md
      - Results: results.md
      - Python API: api.md
      - Example sweeps: examples.md
  - Internals:
      - Numerical methods: numerics.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
