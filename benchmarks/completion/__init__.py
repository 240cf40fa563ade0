"""The accuracy of completed tables: against simulation, exact enumeration and real tables."""
