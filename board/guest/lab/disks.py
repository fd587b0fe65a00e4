"""The guest's two ext4 disks: the root, made from trees of files, and the data disk."""

import shutil

from rig.commands import run

MOUNT_POINTS = ("dev", "proc", "run", "sys", "tmp", "var/lib")


class Root:
    def __init__(self, tree, layers):
        self.tree = tree
        for name in MOUNT_POINTS:
            (tree / name).mkdir(parents=True)
        for layer in layers:
            self.add(layer)

    def add(self, layer):
        run("cp", "--archive", "--no-preserve=ownership", f"{layer}/.", self.tree)

    def write(self, path, contents):
        file = self.tree / path.lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(contents)

    def read(self, path):
        return (self.tree / path.lstrip("/")).read_text()

    def pack(self):
        """Returns the root disk, and the data disk that is mounted on /var/lib."""
        root, raw, data = map(self.tree.with_name, ("root.img", "data.img", "data.qcow2"))
        _format(root, self.tree, "256M")
        _format(raw, self.tree / "var/lib", "64M")
        run("qemu-img", "convert", "-O", "qcow2", "-o", "cluster_size=4096", raw, data)
        shutil.rmtree(self.tree)
        return root, data


def _format(image, tree, size):
    options = ("-b", "4096", "-m", "0", "-E", "lazy_itable_init=0,lazy_journal_init=0")
    run("mke2fs", "-q", "-t", "ext4", *options, "-d", tree, image, size)
