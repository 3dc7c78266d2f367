"""Text files as editors save them, and as accidents leave them."""

import codecs
import re

SAVED_AS = {
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Latin-1": lambda text: text.encode("latin-1"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "tabs": lambda text: re.sub(" {2,}", "\t", text).encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "  \n\n")).encode(),
}


def mangled(text, words, rng):
    """The text after a few random edits of its lines and words, some of which bring in `words`."""
    lines = [line.split() for line in text.split("\n") if line.strip()]
    own = [word for line in lines for word in line]
    for _ in range(rng.choice([1, 1, 2, 4])):
        line = rng.choice(lines)
        at = rng.randrange(len(line) or 1)
        match rng.randrange(8):
            case 0:
                lines.insert(rng.randrange(len(lines)), list(line))
            case 1:
                del line[at:]
            case 2:
                del line[at : at + 1]
            case 3:
                line.insert(at, rng.choice(words))
            case 4:
                line[at : at + 1] = [rng.choice(own)]
            case 5:
                line[at : at + 1] = ["".join(line[at : at + 1]) + rng.choice(words)]
            case _:
                line[at : at + 1] = [rng.choice(words)]
    return "\n".join(map(" ".join, lines))
