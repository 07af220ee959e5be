"""What both ends need to read a message and to size its chunks."""

from dataclasses import replace
from typing import TypeVar

from asyncua import ua
from asyncua.common.connection import TransportLimits
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import struct_from_binary

__all__ = ["Buffer", "ChunkSizes", "decode"]
Struct = TypeVar("Struct")


def decode(shape: type[Struct], data: Buffer) -> Struct:
    return struct_from_binary(shape, data)


class ChunkSizes(TransportLimits):
    """What one end receives, the other sends. asyncua pairs like with like, at both ends."""

    def update_client_limits(self, msg: ua.Acknowledge) -> None:
        self.max_send_buffer, self.max_recv_buffer = msg.ReceiveBufferSize, msg.SendBufferSize

    def create_acknowledge_and_set_limits(self, msg: ua.Hello) -> ua.Acknowledge:
        turned = replace(
            msg, ReceiveBufferSize=msg.SendBufferSize, SendBufferSize=msg.ReceiveBufferSize
        )
        answer = super().create_acknowledge_and_set_limits(turned)
        self.max_send_buffer, self.max_recv_buffer = answer.SendBufferSize, answer.ReceiveBufferSize
        return answer
