# Builds the tree that this file is in, which board/export must have written.

HOMEWARD_SITE = $(BR2_EXTERNAL_HOMEWARD_PATH)/../..
HOMEWARD_SITE_METHOD = local
HOMEWARD_LICENSE = MIT or Apache-2.0, BSD-3-Clause (IETF modules)
HOMEWARD_LICENSE_FILES = LICENSE-MIT LICENSE-APACHE

# Buildroot chooses the profile itself; this makes `release` the same as our `board`.
HOMEWARD_CARGO_ENV = CARGO_PROFILE_RELEASE_PANIC=abort

ifeq ($(BR2_PACKAGE_HOMEWARD_MINIMAL),y)
HOMEWARD_CARGO_BUILD_OPTS = --no-default-features
HOMEWARD_CARGO_INSTALL_OPTS = --no-default-features
endif

define HOMEWARD_USERS
	homeward -1 homeward -1 * /var/lib/homeward - - Homeward event publisher
endef

define HOMEWARD_INSTALL_DATA
	$(INSTALL) -D -m 644 -t $(TARGET_DIR)/etc/homeward $(@D)/board/homeward.toml
	$(INSTALL) -D -m 644 -t $(TARGET_DIR)/usr/share/homeward/yang $(@D)/modules/*.yang
endef
HOMEWARD_POST_INSTALL_TARGET_HOOKS += HOMEWARD_INSTALL_DATA

define HOMEWARD_INSTALL_INIT_SYSV
	$(INSTALL) -D -m 755 -t $(TARGET_DIR)/etc/init.d $(@D)/board/busybox/S50homeward
endef

define HOMEWARD_INSTALL_INIT_SYSTEMD
	$(INSTALL) -D -m 644 -t $(TARGET_DIR)/usr/lib/systemd/system \
		$(@D)/systemd/*.service $(@D)/systemd/*.socket
	$(INSTALL) -D -m 644 $(@D)/systemd/homeward.tmpfiles \
		$(TARGET_DIR)/usr/lib/tmpfiles.d/homeward.conf
endef

$(eval $(cargo-package))
