# The models of the folder above, as a Zephyr module. Add that folder to EXTRA_ZEPHYR_MODULES.
get_filename_component(folder "${CMAKE_CURRENT_LIST_DIR}" DIRECTORY)
file(GLOB helpers RELATIVE "${folder}" CONFIGURE_DEPENDS "${folder}/*_edges.c")

zephyr_library()
zephyr_include_directories("${folder}")
foreach(edges IN LISTS helpers)
  string(REGEX REPLACE "_edges\\.c$" ".c" network "${edges}")
  zephyr_library_sources("${folder}/${network}")
  if(NOT CONFIG_MINIMAL_LIBC) # which lacks the math library
    zephyr_library_sources("${folder}/${edges}")
  endif()
endforeach()
