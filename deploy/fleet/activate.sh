#!/bin/sh
# Makes the release that this file is in the running one. It runs as root, and can be run again.
set -eu
release=$(cd "$(dirname "$0")" && pwd -P)
root=/opt/dopplernet
units=/etc/systemd/system

for group in audio dialout gpio i2c plugdev spi; do
    getent group "$group" >/dev/null || groupadd --system "$group"
done
id dopplernet >/dev/null 2>&1 || useradd --system --user-group --no-create-home --shell /usr/sbin/nologin dopplernet

mkdir -p /etc/udev/rules.d /etc/modprobe.d /etc/NetworkManager/conf.d /etc/systemd/system.conf.d
cat >/etc/udev/rules.d/60-dopplernet.rules <<'END'
SUBSYSTEM=="usb", ATTRS{idVendor}=="0bda", ATTRS{idProduct}=="2832|2838", MODE="0660", GROUP="plugdev"
SUBSYSTEM=="spidev", MODE="0660", GROUP="spi"
SUBSYSTEM=="i2c-dev", MODE="0660", GROUP="i2c"
SUBSYSTEM=="gpio", KERNEL=="gpiochip*", MODE="0660", GROUP="gpio"
END
printf '[connection]\nwifi.powersave = 2\n' >/etc/NetworkManager/conf.d/dopplernet.conf
if command -v iw >/dev/null; then
    for card in /sys/class/net/*/wireless; do
        [ ! -e "$card" ] || iw dev "$(basename "$(dirname "$card")")" set power_save off || true
    done
fi

# The firmware reads these at boot. For raspi-config, 0 means on.
boot=/boot/firmware
before=$(cat $boot/config.txt $boot/cmdline.txt 2>/dev/null | cksum)
for need in $(cat "$release/needs"); do
    case $need in
    dongle) echo 'blacklist dvb_usb_rtl28xxu' >/etc/modprobe.d/dopplernet.conf ;;
    # A hung Pi would leave its carrier on, or its wheels turning.
    watchdog) printf '[Manager]\nRuntimeWatchdogSec=10\n' >/etc/systemd/system.conf.d/dopplernet.conf ;;
    *) command -v raspi-config >/dev/null || continue ;;
    esac
    case $need in
    spi | i2c) raspi-config nonint "do_$need" 0 ;;
    uart) raspi-config nonint do_serial_hw 0 && raspi-config nonint do_serial_cons 1 ;;
    parity) grep -qx 'dtoverlay=disable-bt' $boot/config.txt || printf '\n[all]\ndtoverlay=disable-bt\n' >>$boot/config.txt ;;
    esac
done
[ "$before" = "$(cat $boot/config.txt $boot/cmdline.txt 2>/dev/null | cksum)" ] || echo REBOOT
if [ -S /run/udev/control ]; then
    udevadm control --reload && udevadm trigger -s usb -s spidev -s i2c-dev -s gpio
fi

# The tracker is compiled while the old release still runs.
environment=$(sed -n 's/^Environment=\(NUMBA_.*\)/\1/p' "$release"/units/*.service 2>/dev/null | head -n 1)
if [ -n "$environment" ]; then
    install -d -o dopplernet -g dopplernet /var/cache/dopplernet
    (cd / && runuser -u dopplernet -- env $environment "$release/dopplernet" prepare)
fi

# The old release's own stop hooks must run before it is replaced.
old=$(cd $units && ls dopplernet-*.service 2>/dev/null || true)
if [ -n "$old" ]; then
    systemctl stop $old
    systemctl -q disable $old
    (cd $units && rm $old)
fi
current=$(readlink $root/current || true)
if [ "$current" != "$release" ]; then
    [ -z "$current" ] || ln -sfn "$current" $root/previous
    ln -sfn "$release" $root/current
fi
ln -sfn $root/current/dopplernet /usr/local/bin/dopplernet

new=""
for unit in "$release"/units/*.service; do
    [ -e "$unit" ] || continue
    # A node whose key was revoked has none, and stays off.
    for key in $(sed -n 's/^LoadCredential=[^:]*://p' "$unit"); do
        [ -e "$key" ] || continue 2
    done
    install -m 644 "$unit" $units/
    new="$new $(basename "$unit")"
done
systemctl daemon-reload

# Only this release and the one before it are kept, with their libraries.
for other in $root/releases/*; do
    [ "$other" = "$release" ] || [ "$other" = "$(readlink $root/previous)" ] || rm -rf "$other"
done
for libraries in $root/libraries/*; do
    grep -qs "$libraries/" $root/releases/*/dopplernet || rm -rf "$libraries"
done

if [ -n "$new" ]; then
    systemctl -q enable $new
    if ! systemctl start $new; then
        journalctl --no-pager -o cat -n 5 --since -1min -u 'dopplernet-*' _COMM=python >&2
        exit 1
    fi
fi
