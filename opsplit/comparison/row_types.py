"""What a type checker knows of the rows. When the program runs, they are plain dictionaries.

A `TypedDict` would reject the columns that a grid or a recorded function adds, and could not be passed as a `dict`.
"""

from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

if TYPE_CHECKING:
    _Name: TypeAlias = Literal["problem", "solver", "status"]
    _Count: TypeAlias = Literal["iterations", "evaluations", "proxes", "products", "factorisations"]
    _Measure: TypeAlias = Literal["objective", "optimality", "residual", "elapsed"]

    class RunRow(dict[str, Any]):
        """One run. Its counts and measures are None if it raised."""

        @overload
        def __getitem__(self, key: _Name | Literal["message"], /) -> str: ...
        @overload
        def __getitem__(self, key: Literal["success"], /) -> bool: ...
        @overload
        def __getitem__(self, key: _Count | Literal["seed", "start"], /) -> int | None: ...
        @overload
        def __getitem__(self, key: _Measure, /) -> float | None: ...
        @overload
        def __getitem__(self, key: str, /) -> Any: ...
        def __getitem__(self, key: str, /) -> Any: ...

    class SummaryRow(dict[str, Any]):
        """The runs of one solver on one problem. Its counts and measures are None if they all raised."""

        @overload
        def __getitem__(self, key: _Name, /) -> str: ...
        @overload
        def __getitem__(self, key: Literal["runs", "successes"], /) -> int: ...
        @overload
        def __getitem__(self, key: Literal["success_rate"], /) -> float: ...
        @overload
        def __getitem__(self, key: _Count | _Measure, /) -> float | None: ...
        @overload
        def __getitem__(self, key: str, /) -> Any: ...
        def __getitem__(self, key: str, /) -> Any: ...

else:
    RunRow = SummaryRow = dict[str, Any]
