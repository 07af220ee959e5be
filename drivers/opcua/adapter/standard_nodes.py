"""The 6000 standard nodes of a server, each made when it is first needed.

asyncua makes them all at the start, which takes a second. Few of them are ever read.
"""

from functools import cached_property

from asyncua import ua
from asyncua.server.address_space import AttributeValue, NodeData
from asyncua.server.internal_server import InternalServer
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

_HAS_TYPE = ua.NodeId(ua.Int32(ObjectIds.HasTypeDefinition))


class _Node(NodeData):
    def __init__(self, item: ua.AddNodesItem, server: InternalServer, nodes: "_Nodes") -> None:
        self.nodeid, self.call = item.RequestedNewNodeId, None
        self.item, self._server, self._all = item, server, nodes

    @cached_property
    def attributes(self) -> dict[AttributeIds, AttributeValue]:  # type: ignore[override]
        made = NodeData(self.nodeid)
        self._server.node_mgt_service._add_node_attributes(made, self.item, add_timestamps=False)
        return made.attributes

    @cached_property
    def references(self) -> list[ua.ReferenceDescription]:  # type: ignore[override]
        found: dict[tuple[ua.NodeId, ua.NodeId], ua.ReferenceDescription] = {}
        for kind, target, forward in self._all.links.get(self.nodeid.Identifier, ()):
            item = self._all.nodes[target.Identifier].item
            if (kind, target) not in found:
                found[kind, target] = ua.ReferenceDescription(
                    ReferenceTypeId=kind,
                    IsForward=forward,
                    NodeId=target,
                    BrowseName=item.BrowseName,
                    DisplayName=item.NodeAttributes.DisplayName,
                    NodeClass=item.NodeClass,
                    TypeDefinition=item.TypeDefinition,
                )
        return list(found.values())


class _Nodes:
    """Takes the calls of asyncua's generated code. All are in namespace 0, so a number is a key."""

    def __init__(self, server: InternalServer) -> None:
        self._server = server
        self.nodes: dict[object, _Node] = {}
        self.links: dict[object, list[tuple[ua.NodeId, ua.NodeId, bool]]] = {}

    def _link(self, source: ua.NodeId, kind: ua.NodeId, target: ua.NodeId, forward: bool) -> None:
        self.links.setdefault(source.Identifier, []).append((kind, target, forward))

    def add_nodes(self, items: list[ua.AddNodesItem]) -> None:
        for item in items:
            node = item.RequestedNewNodeId
            self.nodes[node.Identifier] = _Node(item, self._server, self)
            if item.ParentNodeId.Identifier:
                self._link(item.ParentNodeId, item.ReferenceTypeId, node, True)
                self._link(node, item.ReferenceTypeId, item.ParentNodeId, False)
            if item.TypeDefinition.Identifier:
                self._link(node, _HAS_TYPE, item.TypeDefinition, True)

    def add_references(self, items: list[ua.AddReferencesItem]) -> None:
        for item in items:
            self._link(item.SourceNodeId, item.ReferenceTypeId, item.TargetNodeId, item.IsForward)


async def load_standard_nodes(server: InternalServer, _: object = None) -> None:
    from asyncua.server.standard_address_space.standard_address_space_services import (
        create_standard_address_space_Services,
    )

    nodes = _Nodes(server)
    create_standard_address_space_Services(nodes)  # type: ignore[no-untyped-call]
    for node in nodes.nodes.values():
        server.aspace[node.nodeid] = node
