# Attaches gdb to a process that Valgrind has stopped. src/debugger/gdb.ts sets the variables.

# The files are local, and a busy Valgrind may be slow to respond.
set sysroot /
set remotetimeout 120
set pagination off

# memvet reads the output of its own monitor commands from the log. Only the output of the user's goes to gdb.
define hook-monitor
  pipe monitor v.set mixed_output | cat >/dev/null
end
define hookpost-monitor
  pipe monitor v.set log_output | cat >/dev/null
end

# A library's host stays idle until memvet resumes too.
define hook-continue
  shell touch "$MEMVET_DEBUGGER_FOLDER/continued"
end

# Quitting only detaches, so there is nothing to confirm.
define hook-quit
  set confirm off
end

# Selects the frame at a code address. For a caller, Valgrind gives the byte before the return address.
define memvet-up-to
  if (unsigned long) $pc - $arg0 > 1
    while (unsigned long) $pc - $arg0 > 1
      up-silently
    end
    frame
  end
end

target remote | "$MEMVET_VGDB" --vgdb-prefix="$MEMVET_VGDB_PREFIX" --pid="$MEMVET_VGDB_PID"
pipe monitor v.set log_output | cat >/dev/null
