#!/usr/bin/python3
"""A ledger on the system bus that leaves to rbacd the question of who may post.

It names each caller by the unique bus name on the message. The bus never gives that name to
anyone else, which cannot be said of a pid. docs/dbus.md says how to install and try it.
"""

import dbus
import dbus.service
from dbus.mainloop.glib import DBusGMainLoop
from gi.repository import GLib

NAME = "org.example.Ledger"
RBAC = "org.rbacd.Rbac1"


class Denied(dbus.DBusException):
    _dbus_error_name = "org.freedesktop.DBus.Error.AccessDenied"


class Ledger(dbus.service.Object):
    def __init__(self, bus: dbus.SystemBus) -> None:
        super().__init__(bus, "/org/example/Ledger")
        self.bus = bus
        self.entries: list[str] = []

    def require(self, sender: str, action: str) -> None:
        """Asks at every call, since a role can end at any moment. No answer means no."""
        try:
            allowed, reason = self.bus.call_blocking(
                RBAC, "/org/rbacd/Rbac1", RBAC, "CheckCaller", "ss", (sender, action), timeout=5
            )
        except dbus.DBusException as error:
            raise Denied(f"cannot check {action}: {error.get_dbus_message()}") from error
        if not allowed:
            raise Denied(reason)

    @dbus.service.method(NAME, in_signature="s", sender_keyword="sender")
    def Post(self, entry: str, sender: str) -> None:
        self.require(sender, "ledger.post")
        self.entries.append(entry)

    @dbus.service.method(NAME, out_signature="as", sender_keyword="sender")
    def Read(self, sender: str) -> list[str]:
        self.require(sender, "ledger.read")
        return self.entries


def main() -> None:
    bus = dbus.SystemBus(mainloop=DBusGMainLoop())
    Ledger(bus)
    bus.request_name(NAME, dbus.bus.NAME_FLAG_DO_NOT_QUEUE)
    GLib.MainLoop().run()


if __name__ == "__main__":
    main()
