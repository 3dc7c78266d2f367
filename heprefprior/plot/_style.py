"""The keywords that every plot takes, and the experiment styles and labels that they ask for."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, ParamSpec, TypeAlias

import matplotlib as mpl
import mplhep
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.font_manager import font_scalings
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from heprefprior._checks import choice, number
from heprefprior._keywords import Default, Keywords, spelled_out
from heprefprior.errors import InputError
from heprefprior.plot._text import Wording, plain

Style: TypeAlias = Literal["CMS", "ATLAS", "LHCb", "ALICE", "none"]
STYLES: tuple[Style, ...] = ("CMS", "ATLAS", "LHCb", "ALICE", "none")
_Arguments = ParamSpec("_Arguments")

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


class LookOptions(Keywords, total=False):
    """The keywords that every plot takes.

    Args:
        style: "CMS", "ATLAS", "LHCb" or "ALICE" for that experiment's style and label, or "none"
            for matplotlib's current settings. No global setting is changed.
        status: What follows the experiment's name, such as "Preliminary".
        luminosity: The integrated luminosity for the label, in fb⁻¹.
        energy: The energy of the collisions for the label, in TeV.
        text: A mapping from texts of the plot, as it shows them, to their replacements.
    """

    style: Annotated[Style, Default("none")]
    status: Annotated[str, Default("")]
    luminosity: float | None
    energy: float | None
    text: Mapping[str, str] | None


class PlotOptions(LookOptions, total=False):
    """The keywords of a plot that has one panel.

    Args:
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """

    ax: Axes | None


def plot_function(function: Callable[_Arguments, Axes]) -> Callable[_Arguments, Axes]:
    """A decorator that lists the keywords of `**look` in the signature and in the docstring."""
    spelled = spelled_out()(function)
    # `look` itself has been published, so it stays at the end of both.
    signature, look = inspect.signature(spelled), inspect.signature(function).parameters["look"]
    whole = signature.replace(parameters=[*signature.parameters.values(), look])
    entry = "\n    **look: The name for the shared keywords above, taken together.\n\nReturns:"
    vars(spelled)["__signature__"] = whole
    spelled.__doc__ = (spelled.__doc__ or "").replace("\n\nReturns:", entry)
    return spelled


def check_look(look: Mapping[str, Any]) -> None:
    """Refuse a wrong value among the `LookOptions` that are given."""
    choice(look.get("style", "none"), STYLES, "style")
    if not isinstance(status := look.get("status", ""), str):
        raise InputError(f"status must be text, such as 'Preliminary'; got {status!r}")
    for name in ("luminosity", "energy"):
        if look.get(name) is not None:
            number(look[name], name, above=0)


def style_settings(style: Style, ax: Axes | None) -> dict[Any, Any]:
    """The style as matplotlib settings, shrunk to fit `ax` if that is smaller than usual."""
    if style == "none":
        return {}
    settings = dict(getattr(mplhep.style, style))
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


def colour_cycle(style: Style) -> tuple[str, ...]:
    """The experiment's colour cycle, or the user's; none if that is matplotlib's default."""
    settings = mpl.rcParams if style == "none" else getattr(mplhep.style, style)
    cycle = settings.get("axes.prop_cycle")
    if cycle is None or cycle == mpl.rcParamsDefault["axes.prop_cycle"]:
        return ()
    return tuple(to_hex(colour) for colour in cycle.by_key().get("color", ()))


def draw_label(look: Mapping[str, Any], ax: Axes, size: float, say: Wording) -> list[Text]:
    """Write the experiment, the status, the luminosity and the energy."""
    style, status, energy = look["style"], plain(look["status"]), look["energy"]
    beam = rf"{look['luminosity']:g} fb$^{{-1}}$" if look["luminosity"] else ""
    if energy and style == "CMS":
        beam = f"{beam} ({energy:g} TeV)".strip()
    elif energy:
        beam = rf"$\sqrt{{s}}$ = {energy:g} TeV, {beam}".removesuffix(", ")
    beam = say(beam)
    if style == "none":
        titles: tuple[tuple[str, Any], ...] = ((status, "left"), (beam, "right"))
        return [ax.set_title(text, loc=side, fontsize=size) for text, side in titles if text]
    experiment = getattr(mplhep, style.lower())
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
