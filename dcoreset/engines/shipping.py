"""Sends a function to workers that may lack dcoreset, or have another version of it."""

from __future__ import annotations

import importlib
import pickle
import platform
from collections.abc import Callable, Iterator
from typing import Any


def shipped(function: Callable[..., Any], dumps: Callable[[Any], bytes]) -> Callable[..., Any]:
    """Wrap `function`, so that a worker checks its installation before it unpickles it.

    The wrapper pickles by value and names only the standard library. So a scheduler can handle it
    without dcoreset, and a worker that joins late is checked like the first.
    """
    pickled, wanted = dumps(function), importlib.import_module("dcoreset").__version__

    def checked(*arguments: Any) -> Any:
        try:
            found = getattr(importlib.import_module("dcoreset"), "__version__", None)
            if found == wanted:
                result = pickle.loads(pickled)(*arguments)
                # A generator must run here, for its imports to be covered.
                return iter(list(result)) if isinstance(result, Iterator) else result
            problem = f"has dcoreset {found}" if found else "cannot import dcoreset"
        except ImportError as error:
            problem = f"cannot import {error.name or error}"
        raise ImportError(
            f"the worker on {platform.node()} {problem}. Every worker needs dcoreset {wanted} and "
            "what the job imports: install them there, or ship an environment with the job"
        )

    return checked
