# Builds the tree that this layer is in, which board/export must have written.

SUMMARY = "RFC 8639 event publisher with durable replay"
LICENSE = "(MIT | Apache-2.0) & BSD-3-Clause"
LIC_FILES_CHKSUM = " \
    file://LICENSE-MIT;md5=44f023a192647f396c3113889feb610f \
    file://LICENSE-APACHE;md5=3b83ef96387f14655fc854ddc3c6bd57 \
"
PV = "0.1.0"

inherit cargo externalsrc systemd update-rc.d useradd

EXTERNALSRC = "${HOMEWARD_TREE}"
EXTERNALSRC_SYMLINKS = ""
CARGO_VENDORING_DIRECTORY = "${S}/vendor"

CARGO_BUILD_FLAGS += "--package homeward"
PACKAGECONFIG ??= ""
PACKAGECONFIG[minimal] = "--no-default-features"

# BitBake strips the binary itself, once it has taken the symbols for homeward-dbg.
export CARGO_PROFILE_RELEASE_STRIP = "false"

USERADD_PACKAGES = "${PN}"
USERADD_PARAM:${PN} = "--system --user-group --no-create-home --home-dir /var/lib/homeward --shell /sbin/nologin homeward"
SYSTEMD_SERVICE:${PN} = "homeward.service homeward-netconf.socket homeward-events.socket homeward-syslog.socket"
INITSCRIPT_NAME = "homeward"

do_install:append() {
    install -D -m 644 -t ${D}${sysconfdir}/homeward ${S}/board/homeward.toml
    install -D -m 644 -t ${D}${datadir}/homeward/yang ${S}/modules/*.yang
    install -D -m 755 ${S}/board/busybox/S50homeward ${D}${sysconfdir}/init.d/homeward
    install -D -m 644 -t ${D}${systemd_system_unitdir} ${S}/systemd/*.service ${S}/systemd/*.socket
    install -D -m 644 ${S}/systemd/homeward.tmpfiles ${D}${nonarch_libdir}/tmpfiles.d/homeward.conf
}

FILES:${PN} += "${nonarch_libdir}/tmpfiles.d"
CONFFILES:${PN} = "${sysconfdir}/homeward/homeward.toml"
