include $(BR2_EXTERNAL_HOMEWARD_PATH)/package/homeward/homeward.mk
