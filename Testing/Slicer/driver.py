"""The user's hands and eyes: the panel in a window 450 pixels wide, worked with real mouse events."""

import os
import time
from pathlib import Path

import slicer
from PySide6 import QtWidgets
from PySide6.QtCore import QEvent, QPoint, Qt
from PySide6.QtTest import QTest

from MultiAtlasFusion import MultiAtlasFusionWidget
from MultiAtlasFusionLib import job
from Slicer.standins.pythonqt import raw, wrap
from Slicer.standins.widgets import ctkCollapsibleButton, qMRMLNodeComboBox

WIDTH, NARROW = 450, 340
_PATIENCE_SECONDS = 600


class Driver:
    """An attribute is the widget of that name."""

    def __init__(self, application):
        self.user = application.user
        self.window = QtWidgets.QWidget()
        QtWidgets.QVBoxLayout(self.window).setContentsMargins(0, 0, 0, 0)
        self.module = MultiAtlasFusionWidget(wrap(self.window))
        self.module.setup()
        self.width = WIDTH
        self.window.resize(WIDTH, 4000)
        self.window.show()
        self.module.enter()

    def __getattr__(self, name):
        widget = self.window.findChild(QtWidgets.QWidget, name)
        assert widget is not None, name
        return widget

    def close(self):
        self.module.exit()
        self.module.cleanup()
        for selector in self.window.findChildren(qMRMLNodeComboBox):
            selector.release()
        self.window.deleteLater()
        QtWidgets.QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)

    def reach(self, name):
        """Open the sections that hold a widget, which must then be there to use."""
        widget = inner = getattr(self, name)
        while (outer := inner.parentWidget()) is not None:
            if isinstance(outer, ctkCollapsibleButton) and outer.collapsed:
                outer.header.click()
            inner = outer
        self.lay_out()
        assert widget.isVisible() and widget.isEnabled(), f"{name}: {widget.toolTip()}"
        return widget

    def lay_out(self):
        for _ in range(10):  # A change of size climbs one layout at each turn of the event loop.
            QtWidgets.QApplication.processEvents()

    def click(self, name, *answers):
        self.user.answers += answers
        button = self.reach(name)
        QTest.mouseClick(button, Qt.MouseButton.LeftButton, pos=QPoint(8, button.height() // 2))

    def press(self, key):
        """A key, wherever the focus is; then wait for what it starts."""
        self.window.activateWindow()
        self.lay_out()
        QTest.keyClick(self.window, key)
        self.settle()

    def resize(self, width):
        self.width = width
        self.lay_out()
        self.window.resize(width, self.window.height())
        self.lay_out()

    def run(self, name="applyButton", *answers):
        """Click, and wait for the work to succeed."""
        self.click(name, *answers)
        self.settle()
        assert not self.text("errorNoticeText"), self.log.toPlainText()

    def select(self, name, node):
        box = self.reach(name).box
        assert node is None or box.findData(node.GetID()) > 0, f"{name} does not offer {node.GetName()}"
        box.setCurrentIndex(0 if node is None else box.findData(node.GetID()))

    def choose(self, name, text):
        box = self.reach(name)
        assert box.findText(text) >= 0, text
        box.setCurrentIndex(box.findText(text))

    def type(self, name, text):
        widget = self.reach(name)
        (widget.findChild(QtWidgets.QLineEdit) or widget).setText(str(text))

    def add_pair(self, scan, labels):
        self.click("sceneRadio")
        self.select("pairScanSelector", scan)
        self.select("pairLabelsSelector", labels)
        self.click("addPairButton")

    def click_cell(self, name, row, column=0):
        """The first column's click lands on its check box."""
        view = self.reach(name)
        item = view.item(row, column) if isinstance(view, QtWidgets.QTableWidget) else view.item(row)
        view.scrollToItem(item)
        box = view.visualItemRect(item)
        QTest.mouseClick(view.viewport(), Qt.MouseButton.LeftButton, pos=QPoint(box.left() + 10, box.center().y()))

    def click_heading(self, name, column):
        header = self.reach(name).horizontalHeader()
        position = QPoint(header.sectionViewportPosition(column) + header.sectionSize(column) // 2, 8)
        QTest.mouseClick(header.viewport(), Qt.MouseButton.LeftButton, pos=position)

    def text(self, name):
        label = getattr(self, name)
        return label.text() if label.isVisible() else ""

    def cells(self, name):
        table = getattr(self, name)
        return [[table.item(row, n).text() for n in range(table.columnCount())] for row in range(table.rowCount())]

    def headings(self, name):
        table = getattr(self, name)
        return [table.horizontalHeaderItem(n).text().replace("\n", " ") for n in range(table.columnCount())]

    def cramped(self):
        """The names of the widgets that are too small for their content, or reach out of their parent."""
        self.lay_out()
        found = [] if self.window.width() == self.width else ["the window"]
        for widget in self.window.findChildren(QtWidgets.QWidget):
            if widget.isVisible() and widget.objectName() and not widget.objectName().startswith("qt_"):
                squeezed = widget.height() < widget.heightForWidth(widget.width())
                if squeezed or not widget.parentWidget().rect().contains(widget.geometry()):
                    found.append(widget.objectName())
        return found

    def fits(self, state):
        """Check that nothing is cramped. If PANEL_PICTURES names a folder, this state is drawn into it."""
        cramped = self.cramped()
        if folder := os.environ.get("PANEL_PICTURES"):
            height = self.logSection.mapTo(self.window, self.logSection.rect().bottomLeft()).y() + 5
            picture = self.window.grab().copy(0, 0, self.window.width(), height)
            assert picture.save(str(Path(folder, f"{state}-{self.width}.png")))
        assert not cramped, (state, cramped, self.window.width())

    @property
    def result(self):
        return self.resultSelector.currentNode()

    def settle(self):
        """Let the event loop run until no work is under way or about to start."""
        panel = self.module.panel
        timers = [raw(panel._afterEdit), *(raw(one._pause) for one in panel.form.backgroundJobs)]
        wait_until(lambda: not job._active and not any(timer.isActive() for timer in timers))


def wait_until(condition):
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        slicer.app.processEvents()
        if condition():
            return
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
