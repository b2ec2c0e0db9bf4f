"""The name and the labels by which people find a job or a model again."""

from typing import Annotated

from pydantic import Field

from netsid.spec import Spec

Title = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00]*$")]
# A key holds no punctuation of JSON and no "=", which the filter of lists relies on.
Key = Annotated[str, Field(max_length=100, pattern=r"^\w[\w./-]*$")]
Value = Annotated[str, Field(max_length=200, pattern=r"^[^\x00]*$")]


class Naming(Spec):
    """How to find it again."""

    name: Title | None = None
    """It need not be unique. A job's name and labels pass to the model that it makes."""
    labels: dict[Key, Value] = Field(default={}, max_length=32)
    """Texts by key, as in {"site": "north"}. A key is made of letters, digits and `_./-`."""
