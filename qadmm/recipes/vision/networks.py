"""The built-in architectures."""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn import functional


def mlp(
    widths: Sequence[int], inputs: int = 784, classes: int = 10, input_dropout: float = 0.0, dropout: float = 0.0
) -> nn.Sequential:
    """Linear, BatchNorm and ReLU for each width, then Linear and BatchNorm: Table 5 of Huang et al."""
    layers: list[nn.Module] = [nn.Flatten(), nn.Dropout(input_dropout)]
    for width in widths:
        layers += [nn.Linear(inputs, width), nn.BatchNorm1d(width), nn.ReLU(), nn.Dropout(dropout)]
        inputs = width
    return nn.Sequential(*layers, nn.Linear(inputs, classes), nn.BatchNorm1d(classes))


class _ResidualBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.padding = (outputs - inputs) // 2
        self.conv1 = nn.Conv2d(inputs, outputs, 3, 2 if self.padding else 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)

    def forward(self, x: Tensor) -> Tensor:
        out = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu()))
        if self.padding:
            x = functional.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, self.padding, self.padding))
        return (out + x).relu()


class CifarResNet(nn.Module):
    """He et al.'s ResNet for CIFAR, with shortcuts that have no parameters. `depth` is 6n + 2."""

    def __init__(self, depth: int = 20, classes: int = 10) -> None:
        super().__init__()

        def stage(inputs: int, outputs: int) -> nn.Sequential:
            return nn.Sequential(*(_ResidualBlock(outputs if i else inputs, outputs) for i in range((depth - 2) // 6)))

        self.conv1 = nn.Conv2d(3, 16, 3, 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(16)
        self.layer1, self.layer2, self.layer3 = stage(16, 16), stage(16, 32), stage(32, 64)
        self.linear = nn.Linear(64, classes)

    def forward(self, x: Tensor) -> Tensor:
        x = self.bn1(self.conv1(x)).relu()
        return self.linear(self.layer3(self.layer2(self.layer1(x))).mean((2, 3)))
