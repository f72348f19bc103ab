"""A flash chip in memory, for MicroPython's own littlefs and FAT drivers."""

import vfs


class Flash:
    """`changes` lists each erase and write, as (address, bytes)."""

    def __init__(self, block, blocks):
        self.block = block
        self.data = bytearray(b"\xff" * (block * blocks))
        self.changes = []
        self.erases = 0

    def readblocks(self, block, buffer, offset=0):
        start = block * self.block + offset
        buffer[:] = memoryview(self.data)[start : start + len(buffer)]

    def writeblocks(self, block, buffer, offset=0):
        self.change(block * self.block + offset, bytes(buffer))

    def ioctl(self, operation, argument):
        if operation == 6:
            self.erases += 1
            self.change(argument * self.block, b"\xff" * self.block)
        return {4: len(self.data) // self.block, 5: self.block}.get(operation, 0)

    def change(self, address, data):
        self.changes.append((address, data))
        self.data[address : address + len(data)] = data


def formatted(kind):
    """A new chip, and the driver that it is formatted for."""
    flash, driver = (
        (Flash(512, 128), vfs.VfsFat) if kind == "fat" else (Flash(4096, 16), vfs.VfsLfs2)
    )
    driver.mkfs(flash)
    flash.changes = []
    return flash, driver
