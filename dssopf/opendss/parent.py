"""Lets a helper process end with the process that started it."""

import os
import sys
import time

POLL_S = 0.2


def wait_for_parent(pid: int) -> None:
    """Return once this process's parent, whose id is `pid`, has ended."""
    if sys.platform == "win32":
        # Windows gives an orphan no new parent, so getppid() never changes there.
        import ctypes
        from ctypes import wintypes

        synchronize, for_ever, no_such_process = 0x00100000, 0xFFFFFFFF, 87
        kernel = ctypes.WinDLL("kernel32", use_last_error=True)
        kernel.OpenProcess.restype = wintypes.HANDLE
        kernel.WaitForSingleObject.argtypes = wintypes.HANDLE, wintypes.DWORD
        while not (handle := kernel.OpenProcess(synchronize, False, pid)):
            if ctypes.get_last_error() == no_such_process:
                return
            time.sleep(POLL_S)
        kernel.WaitForSingleObject(handle, for_ever)
    else:
        while os.getppid() == pid:
            time.sleep(POLL_S)
