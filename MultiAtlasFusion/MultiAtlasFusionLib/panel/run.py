"""Apply and Cancel, and the progress, messages and log of whatever long work the panel has started."""

import time
import traceback
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from slicer.i18n import tr as _

from atlasfusion.errors import ExplainedError
from atlasfusion.progress import Event
from MultiAtlasFusionLib import job
from MultiAtlasFusionLib.elastix import elastixAdvice
from MultiAtlasFusionLib.failures import inWords
from MultiAtlasFusionLib.panel import widgets
from MultiAtlasFusionLib.results import Summary

if TYPE_CHECKING:
    from MultiAtlasFusionLib.panel.panel import Panel


class RunSection:
    """One job at a time."""

    def __init__(self, panel: "Panel") -> None:
        self._panel, self._ui = panel, panel.ui
        self._errorNotice = widgets.Notice(self._ui, "errorNotice")
        self._warningNotice = widgets.Notice(self._ui, "warningNotice")
        self._elastixNotice = widgets.Notice(self._ui, "elastixNotice")
        self._applyTip = self._ui.applyButton.toolTip
        self._job: job.Job | None = None
        self._status = ""
        self._warnings: list[str] = []
        panel.onChange(self._ui.applyButton, "clicked()", self._apply)
        panel.onChange(self._ui.cancelButton, "clicked()", self._cancel)

    def busy(self) -> str:
        return _("Wait for the current run, or cancel it.") if self._job else ""

    def obstacle(self, needsTarget: bool = True) -> str:
        """Why no segmentation can start now."""
        panel = self._panel
        if needsTarget and panel.settings.target is None and not self._job:
            return _("Choose a target scan, or load the sample data.")
        return self.busy() or panel.atlases.obstacle() or panel.advanced.obstacle()

    def start(self, begin: Callable[..., job.Job], onDone: Callable[[Any], object] | None = None) -> None:
        """`begin` is a method of the logic that lacks only its callbacks; `onDone` receives its result."""
        started = time.monotonic()

        def onFinished(finished: job.Job) -> None:
            self._job, self._status = None, ""
            if finished.state == "done":
                self._status = _("Done in {time}.").format(time=_duration(time.monotonic() - started))
                if onDone:
                    onDone(finished.result)
            elif finished.error:
                self._showError(finished.error)
            else:
                self._status = _("Cancelled.")
            self._log(self._status)
            self._panel.refresh()

        self._job = self.attempt(partial(begin, onProgress=self._onEvent, onFinished=onFinished))
        self._status = _("Starting...") if self._job else ""
        self._ui.progressBar.setRange(0, 0)
        self._panel.refresh()

    def attempt(self, act: Callable[[], Any]) -> Any:
        """Do something short, and show its error in the panel."""
        self._errorNotice.show([])
        if not self._job:
            self.clear()
        try:
            return act()
        except Exception as error:
            self._showError(error)
            return None

    def announce(self, status: str) -> None:
        self._status = status
        self.refresh()

    def clear(self) -> None:
        self._status, self._warnings = "", []
        self._errorNotice.show([])

    def stop(self) -> None:
        job.stop([self._job] if self._job else [])

    def lookForElastix(self) -> None:
        self._elastixNotice.show([elastixAdvice()])

    def refresh(self) -> None:
        ui, obstacle = self._ui, self.obstacle()
        widgets.enable(ui.applyButton, obstacle, self._applyTip)
        ui.cancelButton.visible = ui.progressBar.visible = self._job is not None
        ui.cancelButton.enabled = self._job is not None and self._job.state == "running"
        lines = [self._status] if self._job else [obstacle, self._status]
        widgets.showText(ui.statusLabel, "\n".join(filter(None, lines)))
        result = self._panel.settings.result
        shownWithResult = Summary.storedIn(result).warnings if result is not None and not self._job else []
        self._warningNotice.show([message for message in self._warnings if message not in shownWithResult])

    def _apply(self) -> None:
        panel, settings = self._panel, self._panel.settings
        segment = partial(
            panel.logic.segment,
            settings.target,
            panel.atlases.chosen(),
            settings.method,
            reference=settings.reference,
            region=settings.region,
            **settings.options(),
            parameters=panel.advanced.parameters(),
        )
        self.start(segment, panel.result.select)

    def _cancel(self) -> None:
        if self._job:
            self._job.cancel()
            self._status = _("Cancelling...")
            self.refresh()

    def _onEvent(self, event: Event) -> None:
        if event["event"] == "progress":
            self._status = _describe(event)
            self._ui.progressBar.setRange(0, event["total"])
            self._ui.progressBar.value = event["done"]
            self._log(self._status)
        else:
            self._log(event.get("message", ""))
        self._warnings = self._job.warnings if self._job else []
        self.refresh()

    def _showError(self, error: Exception) -> None:
        if error.__cause__ or not isinstance(error, ExplainedError):
            self._log("".join(traceback.format_exception(error)))
        self._errorNotice.show([str(inWords(error))], isError=True)

    def _log(self, text: str) -> None:
        if text:
            self._ui.log.appendPlainText(text)


def _describe(event: Event) -> str:
    text = f"{event['stage']}: {event['item']}" if event["item"] else event["stage"]
    if event["total"]:
        text += " " + _("({done} of {total} done)").format(done=event["done"], total=event["total"])
    if event.get("seconds_left"):
        text += ", " + _("about {time} left").format(time=_duration(event["seconds_left"]))
    return text


def _duration(seconds: float) -> str:
    if seconds < 100:
        return _("{seconds} s").format(seconds=max(round(seconds), 1))
    return _("{minutes} min").format(minutes=round(seconds / 60))
