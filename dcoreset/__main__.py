from dcoreset.cli import main

raise SystemExit(main())
