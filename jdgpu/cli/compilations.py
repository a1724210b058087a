"""Keeping JAX's compiled programs on disk, so that a command's second run compiles nothing."""

from __future__ import annotations
