"""Draws the gallery's pictures again: `make gallery`. Sweeps that results/ already holds are not computed twice."""

import sys
from pathlib import Path

from PIL import Image

import jaxepi

ROOT = Path(__file__).parents[2]
DOTS_PER_INCH = 150
PICTURES = {  # for each sweep: the column, and the picture of it
    "chickenpox": ("critical_vaccination", "curve_critical_vaccination"),
    "fit_waning": (None, "fit"),
    "rubella": ("at_risk", "curve_at_risk"),
    "sensitivity": ("critical_vaccination", "sensitivity_critical_vaccination"),
    "campaign_spacing": ("critical_spacing", "curve_critical_spacing"),
    "rollout": ("Rt", "trajectories_Rt"),
    "yang_2015_figure": ("I", "trajectories_I"),
    "yang_2015": ("eq_I", "bifurcation_I"),
    "li_2016": ("lyapunov", "trajectories_lyapunov"),
    "boudjema_2018": ("eq_I", "bifurcation_I"),
    "peralta_2015": ("R0", "map_R0"),
    "wang_2011": ("R0", "map_R0"),
}


def main(results: Path) -> None:
    for name, (column, stem) in PICTURES.items():
        drawn = jaxepi.run(ROOT / "sweeps" / f"{name}.toml", results / name, quiet=True).plot(column=column)
        image = Image.open(next(path for path in drawn if path.stem == stem)).convert("RGB")
        small = image.reduce(round(image.info["dpi"][0] / DOTS_PER_INCH))
        small.quantize(256, dither=Image.Dither.NONE).save(
            ROOT / "docs/pictures" / f"{name}.png", optimize=True
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
