"""DACs, filters and channels: all that lies between the codes and the electrodes."""
