"""A control from outside the package, as docs/own-control.md shows it."""

from dssopf.controls import DiscreteControl, Edit


class ShuntReactors(DiscreteControl):
    """Switch each shunt reactor in (1) or out (0)."""

    name = "reactors"  # in the study's `control`
    classes = ("reactor",)
    column = "in_service"  # of dispatch.csv
    opendss_property = "enabled"  # read back, to confirm the setting

    def elements(self, grid):
        series = set(grid.elements.name[grid.elements.series])
        return [name for name in super().elements(grid) if name not in series]

    def positions(self, grid, element):
        return range(2)

    def present(self, grid, element):
        return int(self.admittance(grid, element, 1).any())

    def admittance(self, grid, element, setting):
        return setting * grid.elements.block(grid.elements.index[element])

    def edit(self, grid, element, setting):
        return Edit({"enabled": bool(setting)})
