"""`python -m netsid_service` is the `netsid` command."""

from netsid_service.cli import main

if __name__ == "__main__":
    main(prog_name="netsid")
