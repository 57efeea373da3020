name: auto
offset_free: true
