"""A real napari viewer for the window's tests. On Linux without a display, use xvfb-run."""

import os
import tempfile

# napari reads these on import; without them it writes themes and settings to the home folder.
_home = tempfile.TemporaryDirectory(prefix="napari-deconvolve-tests-")
os.environ["XDG_CACHE_HOME"] = os.environ["XDG_CONFIG_HOME"] = _home.name
os.environ["NAPARI_CONFIG"] = ""

import pytest  # noqa: E402


def pytest_unconfigure():
    _home.cleanup()


@pytest.fixture(scope="session")
def _window(qapp):
    """One window for all tests, because opening one takes seconds."""
    import napari

    viewer = napari.Viewer(show=False, show_welcome_screen=False)
    viewer.window.resize(1366, 768)
    viewer.show()
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(_window, qtbot):
    """A shown viewer without layers or plugin docks. Do not close it."""
    from qtpy.QtCore import QEvent, QThreadPool
    from qtpy.QtWidgets import QApplication

    yield _window
    _window.window.remove_dock_widget("all")
    _window.layers.clear()
    _window.dims.ndisplay = 2
    qtbot.waitUntil(lambda: QThreadPool.globalInstance().activeThreadCount() == 0, timeout=30_000)
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture
def notifications(monkeypatch):
    """The notifications that napari would have shown, each with `message` and `severity`."""
    from napari.utils.notifications import notification_manager

    seen = []
    monkeypatch.setattr(notification_manager, "dispatch", seen.append)
    return seen
