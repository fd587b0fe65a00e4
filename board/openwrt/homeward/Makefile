# Builds the tree that this file is in, which board/export must have written.

include $(TOPDIR)/rules.mk

HOMEWARD_TREE:=$(realpath $(CURDIR)/../../..)

PKG_NAME:=homeward
PKG_VERSION:=$(shell sed -n 's/^version = "\(.*\)"/\1/p' $(HOMEWARD_TREE)/Cargo.toml)
PKG_RELEASE:=1
PKG_LICENSE:=MIT Apache-2.0 BSD-3-Clause
PKG_LICENSE_FILES:=LICENSE-MIT LICENSE-APACHE
PKG_BUILD_DEPENDS:=rust/host
PKG_BUILD_PARALLEL:=1
PKG_CONFIG_DEPENDS:=CONFIG_HOMEWARD_MINIMAL

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/rust/rust-package.mk

define Package/homeward
  SECTION:=net
  CATEGORY:=Network
  TITLE:=RFC 8639 event publisher
  DEPENDS:=$(RUST_ARCH_DEPENDS)
  USERID:=homeward:homeward
endef

define Package/homeward/description
  Publishes a device's events to its operator's collectors, with replay across
  outages and reboots.
endef

define Package/homeward/config
  config HOMEWARD_MINIMAL
	bool "Leave out the optional features"
	depends on PACKAGE_homeward
endef

define Package/homeward/conffiles
/etc/homeward/
endef

define Build/Prepare
	$(CP) $(HOMEWARD_TREE)/. $(PKG_BUILD_DIR)
endef

define Build/Compile
	$(call Build/Compile/Cargo,,--locked --offline --config $(PKG_BUILD_DIR)/.cargo/config.toml \
		$(if $(CONFIG_HOMEWARD_MINIMAL),--no-default-features))
endef

# /var is in memory on OpenWrt, so the state goes beside the settings, where sysupgrade keeps it.
# That flash is small, and so the journals are.
define Package/homeward/install
	$(INSTALL_DIR) $(1)/usr/bin $(1)/usr/share/homeward/yang $(1)/etc/homeward $(1)/etc/init.d
	$(INSTALL_BIN) $(PKG_INSTALL_DIR)/bin/homeward $(1)/usr/bin
	$(INSTALL_BIN) ./files/homeward.init $(1)/etc/init.d/homeward
	$(INSTALL_DATA) $(PKG_BUILD_DIR)/modules/*.yang $(1)/usr/share/homeward/yang
	$(INSTALL_DATA) $(PKG_BUILD_DIR)/board/homeward.toml $(1)/etc/homeward
	$(SED) 's|/var/lib/homeward|/etc/homeward/state|; s|"/run/|"/var/run/|' \
		-e 's|^.\[limits\]|[limits]|; s|^.journal-bytes.*|journal-bytes = 262_144|' \
		$(1)/etc/homeward/homeward.toml
endef

$(eval $(call BuildPackage,homeward))
