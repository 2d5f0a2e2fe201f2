set(MODULE_NAME MultiAtlasFusion)

# Slicer installs only the files that it is given.
file(GLOB_RECURSE package_files CONFIGURE_DEPENDS RELATIVE "${CMAKE_CURRENT_SOURCE_DIR}"
  ${MODULE_NAME}Lib/* atlasfusion/* Resources/*
  )
list(FILTER package_files EXCLUDE REGEX "/__pycache__/|/\\.")

set(MODULE_PYTHON_SCRIPTS ${MODULE_NAME}.py ${package_files})
list(FILTER MODULE_PYTHON_SCRIPTS INCLUDE REGEX "\\.py$")
set(MODULE_PYTHON_RESOURCES ${package_files})
list(FILTER MODULE_PYTHON_RESOURCES EXCLUDE REGEX "\\.py$")

slicerMacroBuildScriptedModule(
  NAME ${MODULE_NAME}
  SCRIPTS ${MODULE_PYTHON_SCRIPTS}
  RESOURCES ${MODULE_PYTHON_RESOURCES}
  WITH_GENERIC_TESTS
  )

if(BUILD_TESTING)
  slicer_add_python_unittest(SCRIPT ${MODULE_NAME}.py)
endif()
