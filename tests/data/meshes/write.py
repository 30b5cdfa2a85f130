"""Have Gmsh save one channel, 2 long and 1 high, in each of the ways that the tests read, and two more flows.

Run it in this folder, with the package gmsh installed.
"""

import gmsh

NAMES = ("inlet", "outlet", "walls", "fluid")
TEXT_22, BINARY = {"MshFileVersion": 2.2}, {"Binary": 1}


def rectangle(left, right, z):
    """Its corners, and its bottom, right, top and left sides."""
    geo = gmsh.model.geo
    corners = [geo.addPoint(x, y, z, 0.7) for x, y in ((left, 0), (right, 0), (right, 1), (left, 1))]
    return corners, [geo.addLine(corners[k], corners[(k + 1) % 4]) for k in range(4)]


def channel(z=0.0, reverse=()):
    """Two surfaces side by side. Returns the entities of the inlet, the outlet, the walls and the fluid."""
    geo = gmsh.model.geo
    corners, (bottom, middle, top, inlet) = rectangle(0, 1, z)
    low, high = geo.addPoint(2, 0, z, 0.7), geo.addPoint(2, 1, z, 0.7)
    sides = [geo.addLine(*ends) for ends in ((corners[1], low), (low, high), (high, corners[2]))]
    loops = [[bottom, middle, top, inlet], [*sides, -middle]]
    for k in reverse:
        loops[k] = [-side for side in reversed(loops[k])]
    fluid = [geo.addPlaneSurface([geo.addCurveLoop(loop)]) for loop in loops]
    return [inlet], [sides[1]], [bottom, sides[0], top, sides[2]], fluid


def duct(layers=(), recombine=False):
    """The channel, extruded along z by 1."""
    geo = gmsh.model.geo
    base = geo.addPlaneSurface([geo.addCurveLoop(rectangle(0, 2, 0)[1])])
    top, volume, *sides = (tag for _, tag in geo.extrude([(2, base)], 0, 0, 1, layers, recombine=recombine))
    return [sides[3]], [sides[1]], [sides[0], sides[2]], [volume], [base, top]


def annulus():
    """Between circles of radius 1 and 2, with 48 edges on each."""
    geo, circles = gmsh.model.geo, []
    centre = geo.addPoint(0, 0, 0)
    for r in (1, 2):
        ends = [geo.addPoint(r * x, r * y, 0, r * 0.131) for x, y in ((1, 0), (0, 1), (-1, 0), (0, -1))]
        circles.append([geo.addCircleArc(ends[k], centre, ends[(k + 1) % 4]) for k in range(4)])
    geo.addPlaneSurface([geo.addCurveLoop(circle) for circle in reversed(circles)])
    return circles


def cylinder():
    gmsh.merge("../../../run_examples/meshes/cylinder.geo")


def save(name, options=(), shape=channel, names=NAMES, tags=(1, 2, 3, 4), before=None, after=None):
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    groups = shape()
    gmsh.model.geo.synchronize()
    dimension = gmsh.model.getDimension()
    for k, (label, tag) in enumerate(zip(names, tags, strict=False)):
        gmsh.model.addPhysicalGroup(dimension - (k < 3), groups[k], tag, label)
    if dimension == 3:
        gmsh.model.addPhysicalGroup(2, groups[4], 5, "sides")
    for key, value in dict(options).items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    if before:
        before(groups)
    gmsh.model.mesh.generate(dimension)
    if after:
        after()
    gmsh.write(f"{name}.msh")
    gmsh.finalize()


def second_groups(groups):
    gmsh.model.addPhysicalGroup(1, groups[2][:2], 1, "bottom")
    gmsh.model.addPhysicalGroup(1, groups[2][2:], 9)
    gmsh.model.addPhysicalGroup(2, groups[3][:1], 8, "upstream")


def stray_point(groups):
    point = gmsh.model.geo.addPoint(5, 5, 3)
    gmsh.model.geo.synchronize()
    gmsh.model.addPhysicalGroup(0, [point], 1, "centre")


def block_beside(groups):
    """A meshed surface that no group holds."""
    gmsh.model.geo.addPlaneSurface([gmsh.model.geo.addCurveLoop(rectangle(3, 4, 0)[1])])
    gmsh.model.geo.synchronize()


def reversed_wall(groups):
    groups[2][0] *= -1
    gmsh.model.addPhysicalGroup(1, groups[2], 3, "walls")
    gmsh.model.addPhysicalGroup(2, groups[3], 4, "fluid")


def periodic_ends(groups):
    gmsh.model.mesh.setPeriodic(1, groups[1], groups[0], [1, 0, 0, 2, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])


def sparse_tags():
    tags = gmsh.model.mesh.getNodes()[0]
    gmsh.model.mesh.renumberNodes(tags, 100_000 - 7 * tags)


def partition():
    gmsh.model.mesh.partition(3)


for suffix, options in {"41": {}, "41-binary": BINARY, "22": TEXT_22, "22-binary": TEXT_22 | BINARY}.items():
    save(f"plain-{suffix}", options)
    save(f"partitioned-{suffix}", options, after=partition)
    save(f"two-groups-{suffix}", options, tags=(5, 2, 3, 4), before=second_groups)
for suffix, options in {"41": {}, "22": TEXT_22}.items():
    save(f"save-all-{suffix}", options | {"SaveAll": 1}, before=block_beside)
    save(f"numbers-{suffix}", options, names=[""] * 4, tags=(1, 2, 3, 1))
    save(f"second-order-{suffix}", options | {"ElementOrder": 2})
    save(f"parametric-{suffix}", options | {"SaveParametric": 1})
    save(f"reversed-curve-{suffix}", options, names=NAMES[:2], before=reversed_wall)
    save(f"sparse-tags-{suffix}", options | {"Renumber": 0, "PreserveNumberingMsh2": 1}, after=sparse_tags)
save("duct", shape=duct)
save("annulus", {"SaveAll": 1}, annulus, names=("inner", "outer"))
save("cylinder", {"MeshSizeFactor": 3}, cylinder, names=())
save("cylinder-shedding", {"MeshSizeFactor": 2}, cylinder, names=())
save("plain-40", {"MshFileVersion": 4.0})
save("save-all-41-binary", BINARY | {"SaveAll": 1})
save("ghosts-41-binary", BINARY | {"PartitionCreateGhostCells": 1}, after=partition)
save("capitals", names=("Inlet Left", "OUTLET", "Wände (no slip)", "Fluid Domain"))
save("one-name", names=("inlet", "outlet", "walls", "walls"), tags=(1, 2, 3, 3))
save("no-surface-save-all", {"SaveAll": 1}, names=NAMES[:3])
save("no-surface", names=NAMES[:3])
save("no-groups", names=())
save("third-order", {"ElementOrder": 3})
save("unused-node", before=stray_point)
save("clockwise", shape=lambda: channel(reverse=(0, 1)))
save("mixed-orientation", shape=lambda: channel(reverse=(1,)))
save("off-plane", shape=lambda: channel(z=0.3))
save("periodic", before=periodic_ends)
save("inner-line", before=lambda groups: gmsh.model.addPhysicalGroup(1, [2], 7, "middle"))
save("duct-partitioned-binary", BINARY | {"ElementOrder": 2}, lambda: duct([1]), after=partition)
save("quadrilaterals", {"RecombineAll": 1})
save("hexahedra", {"RecombineAll": 1}, lambda: duct([1], recombine=True))
