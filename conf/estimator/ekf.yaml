name: ekf
offset_free: true
