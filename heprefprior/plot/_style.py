"""Experiment styles and labels, applied to one plot and to nothing else."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypedDict

import matplotlib as mpl
import mplhep
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.font_manager import font_scalings
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from heprefprior._checks import choice, number
from heprefprior.errors import InputError
from heprefprior.plot._text import Wording, plain

Style: TypeAlias = Literal["CMS", "ATLAS", "LHCb", "ALICE", "none"]
STYLES: tuple[Style, ...] = ("CMS", "ATLAS", "LHCb", "ALICE", "none")

_FONT_SIZES = ("axes.labelsize", "xtick.labelsize", "ytick.labelsize", "legend.fontsize")
_LENGTHS = (
    "axes.labelpad",
    "axes.linewidth",
    *(f"{axis}tick.{kind}.size" for axis in "xy" for kind in ("major", "minor")),
    *(f"{axis}tick.{kind}.width" for axis in "xy" for kind in ("major", "minor")),
)
# In font sizes. The first labels of the two axes must not meet in the corner.
_TICK_PADS = {"xtick": 0.5, "ytick": 0.3}
_AXES_FRACTION = 0.75
"""About how much of its figure's width and height a style expects the axes to take."""


class LookOptions(TypedDict, total=False):
    """The keywords that every plot takes."""

    style: Style
    status: str
    luminosity: float | None
    energy: float | None
    text: Mapping[str, str] | None


@dataclass(frozen=True)
class Look:
    """Those keywords, checked."""

    style: Style = "none"
    status: str = ""
    luminosity: float | None = None
    energy: float | None = None
    text: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        choice(self.style, STYLES, "style")
        if not isinstance(self.status, str):
            raise InputError(f"status must be text, such as 'Preliminary'; got {self.status!r}")
        for name in ("luminosity", "energy"):
            if getattr(self, name) is not None:
                number(getattr(self, name), name, above=0)

    def settings(self, ax: Axes | None) -> dict[Any, Any]:
        """The style as matplotlib settings, shrunk to fit `ax` if that is smaller than usual."""
        if self.style == "none":
            return {}
        settings = dict(getattr(mplhep.style, self.style))
        # Generic families and custom maths fonts are looked up when a figure is drawn, which is
        # after these settings are gone. Named fonts stay with each text.
        serif = settings["font.family"] == "serif"
        settings["font.family"] = ["TeX Gyre Termes" if serif else "TeX Gyre Heros", "DejaVu Sans"]
        settings["mathtext.fontset"] = "stix" if serif else "stixsans"
        for key in ("mathtext.default", "axes.unicode_minus"):  # also read only then
            settings.pop(key, None)
        scale = 1.0
        if ax is not None:
            width, height = settings["figure.figsize"]
            room = min(ax.bbox.width / width, ax.bbox.height / height) / ax.figure.dpi
            scale = min(1.0, room / _AXES_FRACTION)
        for key in _FONT_SIZES:
            size = settings[key]
            points = font_scalings[size] * settings["font.size"] if isinstance(size, str) else size
            settings[key] = scale * points
        settings["font.size"] = settings["legend.title_fontsize"] = settings["legend.fontsize"]
        settings["axes.titlesize"] = settings["axes.labelsize"]
        current: Any = mpl.rcParams
        for key in _LENGTHS:
            settings[key] = scale * settings.get(key, current[key])
        return settings

    def colours(self) -> tuple[str, ...]:
        """The experiment's colour cycle, or the user's; none if that is matplotlib's default."""
        style = mpl.rcParams if self.style == "none" else getattr(mplhep.style, self.style)
        cycle = style.get("axes.prop_cycle")
        if cycle is None or cycle == mpl.rcParamsDefault["axes.prop_cycle"]:
            return ()
        return tuple(to_hex(colour) for colour in cycle.by_key().get("color", ()))

    def draw_label(self, ax: Axes, size: float, say: Wording) -> list[Text]:
        """Write the experiment, the status, the luminosity and the energy."""
        status = plain(self.status)
        luminosity = rf"{self.luminosity:g} fb$^{{-1}}$" if self.luminosity else ""
        energy = rf"$\sqrt{{s}}$ = {self.energy:g} TeV" if self.energy else ""
        if self.style == "CMS" and self.energy:
            beam = f"{luminosity} ({self.energy:g} TeV)".strip()
        else:
            beam = ", ".join(part for part in (energy, luminosity) if part)
        beam = say(beam)
        if self.style == "none":
            titles: tuple[tuple[str, Any], ...] = ((status, "left"), (beam, "right"))
            return [ax.set_title(text, loc=side, fontsize=size) for text, side in titles if text]
        experiment = getattr(mplhep, self.style.lower())
        sizes = (1.3 * size, 1.05 * size, size, size)
        spaced = f" {status}" if status else ""  # mplhep leaves less than a word's space
        made = experiment.label(
            ax=ax, llabel=spaced, rlabel=beam, fontsize=sizes, scilocator_adjust=False
        )
        texts = [text for text in made if text is not None and text.get_text()]
        # A label inside the frame starts beyond the ticks.
        x, y = texts[0].get_position()
        ticks = (mpl.rcParams["ytick.major.size"] + size / 2) * ax.figure.dpi / 72
        indent = max(ticks - x * ax.bbox.width, 0) if y < 1 else 0
        for text in texts:
            text.set_fontfamily(mpl.rcParams["font.family"])
            if text.get_text() == beam:  # units are upright
                text.set_fontstyle("normal")
            _pin(text, ax, indent)
        return texts


def _pin(text: Text, ax: Axes, indent: float) -> None:
    """Tie a text to a top corner, so that the label holds together when the axes are resized."""
    right = text.get_horizontalalignment() == "right"
    corner = (float(right), 1.0)
    x, y = ax.transAxes.transform(text.get_position()) - ax.transAxes.transform(corner)
    x += 0 if right else indent
    shift = ScaledTranslation(x / ax.figure.dpi, y / ax.figure.dpi, ax.figure.dpi_scale_trans)
    text.set(position=corner, transform=ax.transAxes + shift)


def apply_to_frame(ax: Axes) -> None:
    """Give axes the frame and ticks of the current settings, in a way that outlasts them."""
    settings: Any = mpl.rcParams
    for spine in ax.spines.values():
        spine.set_linewidth(settings["axes.linewidth"])
    ax.minorticks_on()
    for axis, name, far_side in ((ax.xaxis, "xtick", "top"), (ax.yaxis, "ytick", "right")):
        for kind in ("major", "minor"):
            axis.set_tick_params(
                which=kind,
                direction=settings[f"{name}.direction"],
                length=settings[f"{name}.{kind}.size"],
                width=settings[f"{name}.{kind}.width"],
                pad=_TICK_PADS[name] * settings[f"{name}.labelsize"],
                labelsize=settings[f"{name}.labelsize"],
                labelfontfamily=settings["font.family"],
                **{far_side: settings[f"{name}.{far_side}"]},
            )
        axis.labelpad = min(settings["axes.labelpad"], 0.4 * settings["axes.labelsize"])
        axis.label.set(
            fontsize=settings["axes.labelsize"],
            fontfamily=settings["font.family"],
            math_fontfamily=settings["mathtext.fontset"],
        )
