"""What only the user knows of a session: the subject, the people and the place."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from protocols.strict import Strict
from rig.config.toml import read_toml, validate

_PART = r"(\d+(\.\d+)?{})?"
_DURATION = "P(?=T?\\d){}(T(?=\\d){})?".format(
    "".join(map(_PART.format, "YMWD")), "".join(map(_PART.format, "HMS"))
)


def _iso_age(age: str) -> str:
    if not re.fullmatch(f"{_DURATION}(/({_DURATION})?)?", age):
        raise ValueError(f"{age!r} is no ISO 8601 duration, such as P90D, P6Y or P12W/P14W")
    return age


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Text = Annotated[str, Field(min_length=1, max_length=10_000, pattern=r"^[^\x00]*$")]
Texts = Annotated[list[Text], BeforeValidator(_listed)]


class Subject(Strict):
    #: The lab's own name for the animal or culture.
    id: Annotated[Text, Field(pattern=r"^[^/\x00]*$")] | None = None
    #: Such as `Macaca mulatta`.
    species: Text | None = None
    #: O is other, and U is unknown.
    sex: Literal["M", "F", "O", "U"] | None = None
    #: An ISO 8601 duration such as `P6Y`, or a range such as `P12W/P14W`.
    age: Annotated[str, AfterValidator(_iso_age)] | None = None
    #: Such as `C57BL/6J`.
    strain: Text | None = None
    #: Such as `Thy1-ChR2`.
    genotype: Text | None = None
    #: Free text.
    description: Text | None = None


class Details(Strict):
    #: Each as `Last, First`.
    experimenter: Texts = Field(default_factory=list)
    #: Where the work was done.
    institution: Text | None = None
    #: The lab's name.
    lab: Text | None = None
    #: What the session was for.
    description: Text | None = None
    #: For an archive's search.
    keywords: Texts = Field(default_factory=list)
    #: The brain area of the electrodes.
    location: Text | None = None
    subject: Subject = Subject()

    def missing(self) -> list[str]:
        """The flags for what an archive will ask for, and was not given."""
        wanted = {
            "--subject-id": self.subject.id,
            "--species": self.subject.species,
            "--sex": self.subject.sex,
            "--age": self.subject.age,
            "--location": self.location,
            "--experimenter": self.experimenter,
            "--institution": self.institution,
        }
        return [flag for flag, value in wanted.items() if not value]


def read_details(path: Path | None, session: dict[str, Any], subject: dict[str, Any]) -> Details:
    """The details in a TOML file, if there is one, with those from flags laid over them."""
    fields = validate(Details, read_toml(path), path).model_dump() if path else {}
    fields |= {key: value for key, value in session.items() if value}
    given = {key: value for key, value in subject.items() if value}
    return validate(Details, fields | {"subject": fields.get("subject", {}) | given}, "the flags")
