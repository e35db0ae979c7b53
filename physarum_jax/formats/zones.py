"""GMNS zones. Trips run between zones, and the node table says which node stands for each."""

import re
from collections.abc import Set
from pathlib import Path

from .options import Options
from .tables import read_cells, table_of
from .text import FileError, key, read_bytes


def _plain(label: str) -> str:
    return re.sub(r"(?<=\d)\.0+$", "", label)  # a column with gaps turns to reals in pandas


class Zones:
    def __init__(self, path: Path, options: Options) -> None:
        own = Options(encoding=options.encoding)
        table = table_of(read_cells(path, own), own, lambda row: "nodeid" in map(key, row), 1)
        nodes, zones = table.find({"nodeid"}), table.find({"zoneid"})
        if options.zones is not None and not (nodes and zones):
            raise FileError(path, None, "it must have the columns node_id and zone_id.")
        self.path, self._nodes = path, dict[str, list[str]]()
        kinds, centroids = table.find({"nodetype"}), dict[str, list[str]]()
        for row in table.rows if nodes and zones else ():
            if zone := _plain(row.at(zones[0])):
                self._nodes.setdefault(zone, []).append(row.at(nodes[0]))
                if kinds and key(row.at(kinds[0])) == "centroid":
                    centroids.setdefault(zone, []).append(row.at(nodes[0]))
        self._nodes |= centroids

    def __bool__(self) -> bool:
        return bool(self._nodes)

    def __contains__(self, zone: str) -> bool:
        return _plain(zone) in self._nodes

    def node(self, trips: Path, line: int, zone: str) -> str:
        nodes = self._nodes.get(_plain(zone), [])
        if len(nodes) == 1:
            return nodes[0]
        fault = f"has {len(nodes)} nodes ({', '.join(nodes[:3])})" if nodes else "has no node"
        raise FileError(
            trips,
            line,
            f"the zone {zone} {fault} in {self.path.name}. Give each zone one node there, or mark "
            "one as its centroid under node_type.",
        )

    def refuse_if_doubtful(self, trips: Path, ends: Set[str]) -> None:
        """For a table that does not say whether its ends are zones or nodes."""
        if all(end in self for end in ends) and any(self._nodes[_plain(e)] != [e] for e in ends):
            raise FileError(
                trips,
                None,
                f"its origins and destinations may be nodes, or the zones of {self.path.name}. For "
                f"zones, give --zones {self.path.name}. For nodes, head the columns o_node_id and "
                "d_node_id.",
            )


def zones_of(network: Path, options: Options) -> Zones | None:
    """From the table that --zones names, or else from node.csv beside GMNS links or their trips."""
    if options.zones is not None:
        return Zones(Path(options.zones), options)
    own = re.sub(r"(?i)link", "node", network.name)
    beside = [network.with_name(own)] * (own != network.name)
    beside += [path.with_name("node.csv") for path in (network, Path(str(options.demand)))]
    found = [path for path in beside if path.is_file()]
    return (Zones(found[0], options) or None) if found and is_gmns(network) else None


def is_gmns(network: Path) -> bool:
    start = read_bytes(network)[:4096].replace(b"\0", b"").lower()
    return bool(re.search(rb"from[_ ]?node[_ ]?id", start)) or "link" in network.name.lower()
