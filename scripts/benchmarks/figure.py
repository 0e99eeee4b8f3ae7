"""One measured figure, against its target."""

from dataclasses import dataclass

from servers import verdict


@dataclass(frozen=True)
class Figure:
    measure: str
    result: float
    target: float
    is_ceiling: bool = False

    @property
    def is_met(self) -> bool:
        return self.result <= self.target if self.is_ceiling else self.result >= self.target


def print_table(figures: list[Figure]) -> None:
    width = max(len(figure.measure) for figure in figures)
    print(f"\n{'Measure':{width}}  Result  Target")
    for figure in figures:
        target = f"{figure.target} or {'less' if figure.is_ceiling else 'more'}"
        print(f"{figure.measure:{width}}  {figure.result:6.2f}  {target:12}  {verdict(figure.is_met)}")
