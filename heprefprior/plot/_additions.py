"""Makes a legend or a text that is added to a finished plot look like the rest of it.

matplotlib takes their fonts from its global settings, which a plot leaves alone. So these few
methods of the plot's own axes, and of no others, run under the plot's settings.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.legend import Legend

_WRITING_METHODS = ("text", "annotate", "set_title", "legend")
_TEXT_SETTINGS = ("font.", "mathtext.", "legend.", "axes.title")
# A keyword of `Axes.legend`, and the plot's own choices that give way to it.
_OVERRULES = {
    "loc": ("bbox_to_anchor",),
    "prop": ("fontsize",),
    "ncol": ("ncols",),
    "title_fontproperties": ("title_fontsize",),
}


def keep_fonts(ax: Axes, settings: Mapping[str, Any]) -> None:
    """Let the methods that write on `ax` use the fonts of these settings from now on."""
    fonts = {key: value for key, value in settings.items() if key.startswith(_TEXT_SETTINGS)}
    for name in _WRITING_METHODS:
        setattr(ax, name, partial(_call_with, fonts, ax, name))


def _call_with(settings: Any, ax: Axes, method: str, /, *args: Any, **keywords: Any) -> Any:
    with mpl.rc_context(settings):
        return getattr(type(ax), method)(ax, *args, **keywords)


class KeptLegend:
    """A plot's legend, which `ax.legend()` draws again with whatever has been labelled since."""

    def __init__(
        self, ax: Axes, entries: Sequence[tuple[Any, str]], keywords: Mapping[str, Any]
    ) -> None:
        self._ax, self._entries, self._keywords = ax, entries, keywords
        self._draw = ax.legend
        self._background = ax.patch  # clearing the axes replaces it
        for handle, text in entries:
            _first_artist(handle).set_label(text)
        drawn = _children(ax)
        self._stand_ins = [h for h, _ in entries if id(_first_artist(h)) not in drawn]
        vars(ax).update(legend=self.legend, get_legend_handles_labels=self.handles_and_labels)

    def handles_and_labels(self, legend_handler_map: Any = None) -> tuple[list[Any], list[str]]:
        """The plot's entries in their order, and then the user's."""
        found = zip(*Axes.get_legend_handles_labels(self._ax, legend_handler_map), strict=True)
        labelled = {id(artist): (artist, text) for artist, text in found}
        drawn, entries = _children(self._ax), []
        for handle, text in self._entries if self._ax.patch is self._background else ():
            artist = _first_artist(handle)
            labelled.pop(id(artist), None)
            if any(handle is other for other in self._stand_ins):
                entries.append((handle, text))
            elif id(artist) in drawn:
                # An underscore hides an entry, unless a name of the plot's starts with one.
                label = artist.get_label()
                entries += [(handle, label)] if label == text or label[:1] not in "_" else []
        entries += labelled.values()
        return [handle for handle, _ in entries], [text for _, text in entries]

    def legend(self, *args: Any, **keywords: Any) -> Legend:
        """As `Axes.legend`, with the plot's place, title and spacing for defaults."""
        if not args and not {"handles", "labels"} & keywords.keys():
            args = self.handles_and_labels()
        own = dict(self._keywords) if self._ax.patch is self._background else {}
        for given in keywords.keys() & _OVERRULES.keys():
            own = {key: value for key, value in own.items() if key not in _OVERRULES[given]}
        if "fontsize" in keywords and "title_fontproperties" not in keywords:
            own["title_fontsize"] = keywords["fontsize"]
        return self._draw(*args, **own | keywords)


def _first_artist(handle: Any) -> Any:
    """What carries the label of a handle, which may be a tuple of artists drawn over each other."""
    several = isinstance(handle, tuple) and not isinstance(handle, Container)
    return _first_artist(handle[0]) if several else handle


def _children(ax: Axes) -> set[int]:
    return {id(child) for child in (*ax.get_children(), *ax.containers)}
