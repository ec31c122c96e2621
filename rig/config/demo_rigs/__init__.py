"""The simulated rig that goes with each preset, where the default one will not do."""

from importlib import resources

_DEFAULT = """# The simulated Utah array, with the default limits.

[simulator]
model = "utah"
"""


def demo_rig_text(preset: str) -> str:
    file = resources.files(__name__).joinpath(f"{preset}.toml")
    return file.read_text(encoding="utf-8") if file.is_file() else _DEFAULT
