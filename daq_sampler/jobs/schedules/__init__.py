"""Jobs on schedules, which need no rig: designing, comparing, loading and exporting them."""
