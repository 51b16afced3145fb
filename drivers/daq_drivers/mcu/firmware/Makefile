# make                           builds firmware.hex
# make flash PORT=/dev/ttyACM0   uploads it; add UPLOAD_BAUD=57600 for a Nano with the old bootloader

PORT ?= /dev/ttyACM0
UPLOAD_BAUD ?= 115200

firmware.hex: firmware.elf
	avr-objcopy -O ihex -j .text -j .data $< $@

firmware.elf: $(wildcard *.c *.h)
	avr-gcc -mmcu=atmega328p -DF_CPU=16000000UL -std=gnu11 -Os -flto -Wall -Wextra -o $@ $(filter %.c,$^)

flash: firmware.hex
	avrdude -p atmega328p -c arduino -P $(PORT) -b $(UPLOAD_BAUD) -D -U flash:w:$<:i

.PHONY: flash
