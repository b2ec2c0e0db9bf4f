"""The words that exports use for the roles of columns and the states of cells."""


def needs_apostrophe(name: str) -> bool:
    return not name[:1].isalpha()
