"""Cautions are tested by their codes, and by the names and figures that they must give."""

from contextlib import contextmanager

import pytest

import fastcomp as fc


def _findings(result):
    return result.findings_ if hasattr(result, "findings_") else result.findings


def codes(result):
    return [finding.code for finding in _findings(result)]


def message(result, code):
    (found,) = (finding.message for finding in _findings(result) if finding.code == code)
    return found


@contextmanager
def warns(code, naming=""):
    """`naming` is a pattern for the user's own columns and figures."""
    with pytest.warns(fc.FastcompWarning, match=naming or None) as caught:
        yield caught
    assert code in [getattr(each.message, "code", None) for each in caught]
