"""This package has only WorkChains and calcfunctions at its top. Stored nodes name them, so none may move."""
