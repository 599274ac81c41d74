"""InteriorPoint: primal-dual path following on dense blocks."""
