"""Tests inside other frameworks, which only `make test-full` installs."""
