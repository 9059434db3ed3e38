# Read after a Makefile that Automake wrote. It prints what memvet needs to know of that directory.
memvet_values = $(foreach name,$(filter $1,$(.VARIABLES)),$($(name)))
memvet_own = $(call memvet_values,$(subst -,_,$(subst .,_,$(subst /,_,$1)))_$2)
memvet_hidden = $(noinst_LTLIBRARIES) $(noinst_LIBRARIES)
memvet_installed = $(call memvet_values,%lib_LTLIBRARIES %lib_LIBRARIES)
memvet_flags = $(DEFS) $(DEFAULT_INCLUDES) $(INCLUDES) $(AM_CPPFLAGS) $(CPPFLAGS) $(AM_CFLAGS) $(CFLAGS)

memvet-variables:
	$(info memvet subdirectories $(SUBDIRS))
	$(info memvet installed $(memvet_installed))
	$(info memvet hidden $(memvet_hidden))
	$(info memvet headers $(call memvet_values,%include_HEADERS))
	$(info memvet generated $(CONFIG_HEADER) $(filter %.h,$(CONFIG_CLEAN_FILES)) $(BUILT_SOURCES))
	$(info memvet libraries $(LIBS))
	$(foreach one,$(memvet_installed) $(memvet_hidden),\
	  $(info memvet sources:$(one) $(call memvet_own,$(one),SOURCES))\
	  $(info memvet flags:$(one) $(call memvet_own,$(one),CPPFLAGS) $(call memvet_own,$(one),CFLAGS) $(memvet_flags)))
	@:
