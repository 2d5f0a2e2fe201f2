from atlasfusion.cli.main import main

raise SystemExit(main())
