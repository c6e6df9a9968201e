from experiments.benchmarks.on_device.command import main

if __name__ == "__main__":
    main()
