name: none
offset_free: true
