"""Write a file safely while other processes may be reading it."""

import os


def write_atomically(path: str, content: bytes) -> None:
    """Write a file so that a reader finds the old content or the new, never a part."""
    folder, name = os.path.split(os.path.realpath(path))
    os.makedirs(folder, exist_ok=True)
    draft = os.path.join(folder, f".{name}.{os.getpid()}.tmp")
    try:
        with open(draft, "wb") as file:
            file.write(content)
        os.replace(draft, os.path.join(folder, name))
    finally:
        if os.path.exists(draft):
            os.unlink(draft)
