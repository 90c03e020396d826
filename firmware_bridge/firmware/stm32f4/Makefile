# Needs arm-none-eabi-gcc and newlib. Flash with, for example: st-flash write firmware.bin 0x08000000
CPU = -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16
CFLAGS = -std=c99 -O2 -Wall -Wextra -Werror -ffunction-sections -fdata-sections
LDFLAGS = -T stm32f4.ld -nostartfiles --specs=nano.specs -Wl,--gc-sections

firmware.bin: firmware.elf
	arm-none-eabi-objcopy -O binary $< $@

firmware.elf: $(wildcard *.c *.h) stm32f4.ld
	arm-none-eabi-gcc $(CPU) $(CFLAGS) $(CLOCKS) $(LDFLAGS) $(wildcard *.c) -lm -o $@
