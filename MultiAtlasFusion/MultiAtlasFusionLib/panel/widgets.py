"""Small pieces that several sections use. Whatever a user has named stays plain text in them."""

import html
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import qt
import slicer
from slicer.i18n import tr as _

Row = Mapping[str, Any]

_MOST_ROWS_IN_VIEW = 8
_SCROLL_BAR_PIXELS = 16


def icon(isError: bool) -> Any:
    """The sign for an error or for a warning."""
    return slicer.app.style().standardIcon(
        qt.QStyle.SP_MessageBoxCritical if isError else qt.QStyle.SP_MessageBoxWarning
    )


def toolTip(text: str) -> str:
    """Qt guesses whether a tooltip is HTML, so make it HTML for certain."""
    return f"<p>{html.escape(text)}</p>" if text else ""


def showText(label: Any, text: str) -> None:
    """A label without text takes no room."""
    label.text = text.replace("\\", "\\\u200b")  # Qt does not wrap a Windows path by itself.
    label.visible = bool(text)


def confirm(question: str) -> bool:
    """Ask, with OK and Cancel."""
    return bool(slicer.util.confirmOkCancelDisplay(toolTip(question)))


def checkState(checked: bool) -> Any:
    """A boolean as the state of a check box."""
    return qt.Qt.Checked if checked else qt.Qt.Unchecked


def enable(button: Any, reason: str, tip: str) -> None:
    """A disabled button says why in its tooltip."""
    button.enabled = not reason
    button.toolTip = toolTip(reason) or tip


def setChoices(box: Any, choices: Mapping[str, str]) -> None:
    """Fill a combo box with texts, each standing for its key; the choice stays if it is still there."""
    chosen = choice(box)
    box.clear()
    for key, text in choices.items():
        box.addItem(text, key)
    box.currentIndex = max(box.findData(chosen), 0)


def choice(box: Any) -> str:
    """The key of a combo box's current text."""
    return box.itemData(box.currentIndex) or ""


def openFile(path: str) -> None:
    """Open a file in the program that the system has for it."""
    qt.QDesktopServices.openUrl(qt.QUrl.fromLocalFile(path))


def fitHeight(table: Any, mostRows: int = _MOST_ROWS_IN_VIEW) -> None:
    """As tall as its rows, up to a limit; hidden when it has none."""
    header = table.horizontalHeader()
    table.resizeRowsToContents()
    height = sum(table.rowHeight(row) for row in range(min(table.rowCount, mostRows)))
    if not header.isHidden():
        height += header.sizeHint.height() + _SCROLL_BAR_PIXELS
    table.setFixedHeight(height + 2 * table.frameWidth)
    table.visible = table.rowCount > 0


def keepFitted(table: Any, mostRows: int = _MOST_ROWS_IN_VIEW) -> None:
    """Fit the height again when a column's width changes, and with it the wrapping of its text."""
    refit = qt.QTimer(table)  # The header signals before its columns have their new widths.
    refit.setSingleShot(True)
    refit.connect("timeout()", lambda: fitHeight(table, mostRows))
    table.horizontalHeader().connect("sectionResized(int,int,int)", lambda: refit.start())


def _aboutFlags(message: str) -> str:
    """The engine's remedies name its flags and commands."""
    controls = {
        "--names": _("Label table"),
        "--trust-image-geometry": _("Labels take their scan's geometry"),
        "--registration": _("Registration"),
        "--region": _("Region"),
        "--best": _("Best atlases"),
        "--jobs": _("Jobs"),
        "--structures": _("Structures"),
    }
    sentence = _('Here {flag} is "{control}", under Advanced.')
    hints = {flag: sentence.format(flag=flag, control=name) for flag, name in controls.items()}
    hints["--cache"] = _("Here the environment variable ATLASFUSION_HOME moves the cache.")
    hints["If it has another name"] = _("Here, choose from the list under the atlases.")
    hints["atlasfusion train"] = _('Here that is "Train", under Train and validate.')
    return "".join(" " + hint for words, hint in hints.items() if words in message)


class Notice:
    """An icon beside messages that stay in view; hidden when there are none."""

    def __init__(self, ui: Any, name: str) -> None:
        self._row, self._icon, self._text = (getattr(ui, name + part) for part in ("", "Icon", "Text"))
        self.show([])

    def show(self, messages: Sequence[str], isError: bool = False) -> None:
        """Replace the messages; empty ones are left out."""
        messages = [message + _aboutFlags(message) for message in messages if message]
        self._icon.setPixmap(icon(isError).pixmap(16))
        showText(self._text, "\n\n".join(messages))
        self._row.visible = bool(messages)


class SortableTable:
    """Rows of text and numbers. A click on a heading sorts by the values, not by how they are printed."""

    def __init__(self, table: Any, onClick: Callable[[Row], None] | None = None) -> None:
        self._table = table
        self._rows: list[Row] = []
        self._titles: dict[str, str] = {}
        self._sortKey, self._descending = "", False
        table.verticalHeader().visible = False
        table.horizontalHeader().setSectionResizeMode(qt.QHeaderView.ResizeToContents)
        table.horizontalHeader().connect("sectionClicked(int)", self._sortBy)
        keepFitted(table)
        if onClick:
            table.connect("cellClicked(int,int)", lambda row: onClick(self._rows[row]))
        self.show([], {})

    def show(self, rows: Sequence[Row], titles: Mapping[str, str]) -> None:
        """A row's "flag" puts a warning sign, with that text as its tooltip, before the first cell."""
        self._titles = dict(titles)
        self._rows = list(rows)
        key = self._sortKey
        if key in titles:
            defined = sorted((row for row in rows if row[key] is not None), key=lambda row: _order(row[key]))
            self._rows = defined[:: -1 if self._descending else 1] + [row for row in rows if row[key] is None]
        table = self._table
        table.rowCount, table.columnCount = len(rows), len(titles)
        table.setHorizontalHeaderLabels(list(titles.values()))
        for index, row in enumerate(self._rows):
            for column, name in enumerate(titles):
                table.setItem(index, column, _cell(row[name], row.get("flag", "") if column == 0 else ""))
        table.horizontalHeader().stretchLastSection = bool(rows) and isinstance(rows[0][list(titles)[-1]], str)
        table.horizontalHeader().setSortIndicatorShown(key in titles)
        if key in titles:
            order = qt.Qt.DescendingOrder if self._descending else qt.Qt.AscendingOrder
            table.horizontalHeader().setSortIndicator(list(titles).index(key), order)
        fitHeight(table)

    def select(self, index: int) -> Row | None:
        """Select a row, and return it; None if there is no such row."""
        self._table.setCurrentCell(index if index < len(self._rows) else -1, 0)
        return self._rows[index] if index < len(self._rows) else None

    def _sortBy(self, column: int) -> None:
        key = list(self._titles)[column]
        self._sortKey, self._descending = key, key == self._sortKey and not self._descending
        self.show(self._rows, self._titles)


def _order(value: Any) -> Any:
    return value.casefold() if isinstance(value, str) else value


def _cell(value: Any, flag: str) -> Any:
    if isinstance(value, str):
        item = qt.QTableWidgetItem(value)
        item.setToolTip(toolTip(flag or value))
    else:
        item = qt.QTableWidgetItem(
            "–" if value is None else f"{value:.{0 if value >= 100 else 1 if value >= 10 else 3}f}"
        )
        item.setTextAlignment(qt.Qt.AlignRight | qt.Qt.AlignVCenter)
    if flag:
        item.setIcon(icon(isError=False))
    return item
