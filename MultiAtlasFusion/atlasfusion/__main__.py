from atlasfusion.cli.main import program

program()
