"""The one form of a model's equations, which every solver reads. `form` states it."""
