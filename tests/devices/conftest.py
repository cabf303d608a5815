# These change torch for good, so only the processes of test_devices.py import them.
collect_ignore = ["simdevice.py", "on_device.py"]
