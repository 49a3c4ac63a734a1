"""Real data in time order, through the service: python -m benchmarks.drift [milk] [stable] [corn] [replay]"""
