"""The stand-in refuses what PythonQt refuses; otherwise the panel's tests would prove little."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import qt


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: qt.QLineEdit().text(),
        lambda: qt.QLineEdit(text="keyword"),
        lambda: setattr(qt.QLineEdit(), "mine", 1),
        lambda: setattr(qt.QLineEdit(), "text", Path("path")),
        lambda: setattr(qt.QComboBox(), "currentIndex", np.int64(0)),
        lambda: qt.QComboBox().addItem("text", np.float32(1)),
        lambda: qt.QComboBox().connect("currentIndexChanged()", print),
        lambda: qt.QFormLayout().setRowVisible(0, False),
        lambda: qt.Qt.CheckState.Checked,
        lambda: qt.QTimer.singleShot(0, print),
    ],
)
def test_refuses(mistake):
    with pytest.raises((AttributeError, TypeError, ValueError)):
        mistake()


def test_signal_arguments_reach_receivers_as_in_pythonqt(monkeypatch):
    received, faults = [], []
    monkeypatch.setattr(sys, "excepthook", lambda kind, _error, _traceback: faults.append(kind))
    box = qt.QCheckBox()
    box.connect("toggled(bool)", lambda: received.append("dropped"))
    box.connect("toggled(bool)", lambda mine="kept": received.append(mine))
    box.connect("toggled(bool)", partial(lambda: None))
    box.checked = True
    assert received == ["dropped", True] and faults == [TypeError]
