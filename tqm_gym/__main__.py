from tqm_gym.cli import main

raise SystemExit(main())
