"""Systems from DOLFINx meshes, and reduced states as DOLFINx functions."""

from parqb.interop.dolfinx.system import from_dolfinx, to_function

__all__ = ["from_dolfinx", "to_function"]
