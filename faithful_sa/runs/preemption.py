"""A scheduler's notice that a job must stop, and will be started again with the same arguments."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


class Preempted(KeyboardInterrupt):
    """The notice, handled like Ctrl-C. `number` is its signal."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number

    def hand_over(self) -> None:
        """Call the launcher's own handler, if there is one. Submitit's requeues and exits."""
        if callable(handler := signal.getsignal(self.number)):
            handler(self.number, None)


def submitit_job(job_id: str | None) -> str | None:
    """Return a name for this job that a requeue keeps and no other job has, if under Submitit."""
    folder = os.environ.get("SUBMITIT_FOLDER")
    return f"{folder}:{job_id}" if folder and job_id else None


@contextmanager
def stopping_on_notice() -> Iterator[None]:
    """Raise `Preempted` on the notice, once a checkpoint is saved.

    The notice travels as a Ctrl-C, which `approximate` holds back until it has saved.
    """
    notice = getattr(signal, "SIG" + os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2"), None)
    if notice is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    noticed, on_ctrl_c = False, signal.getsignal(signal.SIGINT)

    def on_notice(number: int, frame: Any) -> None:
        nonlocal noticed
        if not noticed:  # a second Ctrl-C would not wait for the checkpoint
            noticed = True
            signal.raise_signal(signal.SIGINT)

    def on_interrupt(number: int, frame: Any) -> None:
        if noticed:
            raise Preempted(notice)
        if callable(on_ctrl_c):
            on_ctrl_c(number, frame)
        elif on_ctrl_c != signal.SIG_IGN:
            raise KeyboardInterrupt

    handlers: dict[int, Any] = {signal.SIGINT: on_interrupt}
    if "SUBMITIT_FOLDER" in os.environ:
        # Submitit lets SIGTERM pass, since Slurm sends one with the notice. If `approximate`
        # held it back, the notice would count as a second signal, and not wait for a checkpoint.
        handlers[signal.SIGTERM] = signal.SIG_IGN
    handlers[notice] = on_notice
    with ExitStack() as stack:
        for number, handler in handlers.items():
            if signal.getsignal(number) is not None:  # None: set outside Python, so not restorable
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield
