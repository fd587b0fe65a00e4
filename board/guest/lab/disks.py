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
            run("cp", "--archive", "--no-preserve=ownership", f"{layer}/.", tree)

    def write(self, path, contents):
        file = self.tree / path.lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(contents)

    def read(self, path):
        return (self.tree / path.lstrip("/")).read_text()

    def pack(self):
        image = self.tree.with_suffix(".img")
        run("mke2fs", "-q", "-t", "ext4", "-b", "4096", "-d", self.tree, image, "256M")
        shutil.rmtree(self.tree)
        return image


def blank_data_disk(directory):
    raw, image = directory / "data.img", directory / "data.qcow2"
    options = ("-b", "4096", "-m", "0", "-E", "lazy_itable_init=0,lazy_journal_init=0")
    run("mke2fs", "-q", "-t", "ext4", *options, raw, "64M")
    run("qemu-img", "convert", "-O", "qcow2", "-o", "cluster_size=4096", raw, image)
    return image
